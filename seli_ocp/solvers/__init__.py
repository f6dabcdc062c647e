"""The entry points: check the arguments, pick a method, run the strategies, certify."""
