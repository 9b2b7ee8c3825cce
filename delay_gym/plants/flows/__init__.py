"""The only part of a step that differs between plants: moving the state through a piece of constant command."""
