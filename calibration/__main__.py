import sys

from calibration.run import main

if __name__ == "__main__":
    sys.exit(main())
