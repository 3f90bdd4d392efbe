"""Tables in Word."""
