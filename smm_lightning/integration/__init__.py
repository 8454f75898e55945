"""What a fit asks of Lightning's Trainer."""
