"""The benchmark grid: config -> cells -> cluster -> cell store -> cube. Nothing here is public."""
