"""Fixed and equal values: from the labels that users write to the parameters that are left."""
