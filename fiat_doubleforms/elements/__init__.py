"""The FIAT elements, on simplices of any dimension."""
