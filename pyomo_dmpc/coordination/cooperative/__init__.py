"""The methods that split the inputs: cooperative MPC and interaction prediction."""
