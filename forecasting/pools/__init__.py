"""The networks of temporal data pooling (Yang and Youn 2023). `meterax.meta` trains them."""
