"""What every layer of the application uses: errors, ranks, settings, data types and writes."""
