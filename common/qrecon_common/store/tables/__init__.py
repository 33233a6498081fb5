"""One class for each group of the store's tables. All SQL on those tables is here, apart from migrations."""
