"""What LoCo tells its user: the opening line and the logged figures."""
