"""An acquisition function's own `forward`, on proxies for its models and their fantasies."""
