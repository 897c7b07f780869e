"""The pages' templates, which escape every value and share one style sheet."""

import jinja2

from pmhmc.report.text import number, shorten


def templates_of(package: str) -> jinja2.Environment:
    """Return the templates that lie in a package, and `page.css`."""
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(
            [jinja2.PackageLoader(each, "") for each in (package, __package__)]
        ),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "shorten": shorten}
    return environment
