"""What happens at a level of the states: switching surfaces in the rates, and events with a condition.

Events at known times are in `simulation/schedule.py`.
"""
