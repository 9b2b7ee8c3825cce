"""Other people's policies: what they are, the wrappers that they bring, and how they are called."""
