"""Recovery, filtering and imputation. Private: use the names that dgff_torch exports."""
