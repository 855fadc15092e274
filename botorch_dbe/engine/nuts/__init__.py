"""The No-U-Turn sampler (NUTS), for any log density with a gradient."""
