"""What long work leaves behind: files that are written whole, locks, and progress bars."""
