"""Small steps from the model as written to what the engines take, each with its way back."""
