"""What the files of particular models leave unsaid, or say in their own ways."""
