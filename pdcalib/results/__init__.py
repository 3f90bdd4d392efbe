"""What a fit returns: `Calibration`, its frames and its notices."""
