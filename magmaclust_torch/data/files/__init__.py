"""Reading files as people, spreadsheets and other programs write them."""
