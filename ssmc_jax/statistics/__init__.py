"""From runs to intervals. The public names are in `stats`, `reducers` and `estimators`."""
