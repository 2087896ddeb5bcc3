"""What only keeps earlier releases' programs and files working."""
