"""What the API and the workers share: job records, results and dataset files."""
