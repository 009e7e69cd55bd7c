"""What plans for sites: the programme behind `ga`, and the rule `solar`."""
