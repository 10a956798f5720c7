"""What users give beside a model: tables, matrices and saved files."""
