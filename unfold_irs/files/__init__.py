"""Users' channel files, and the files that answers are saved in."""
