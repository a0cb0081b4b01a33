"""The `jaxcfp` command."""
