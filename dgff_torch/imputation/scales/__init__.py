"""The scales on which readings are modelled: in a range and perhaps by a power, or as angles."""
