"""The colours of all figures. A ramp is a row of evenly spaced colours."""

INK, GREY, STATION, CHOSEN = "#1d2733", "#66727f", "#d9480f", "#ffb000"
PHASE_COLOURS = {"P": "#1c6fb8", "S": "#d9480f"}
IMAGE_RAMP = "#f7f9f4", "#dcefd9", "#a3d8c5", "#55b0c2", "#2673ad", "#1c2f6b"
GREY_RAMP = "#ffffff", "#d9d9d9", "#969696", "#525252", "#000000"
SIGNED_RAMP = "#053061", "#3580b9", "#a7d0e4", "#f7f7f7", "#f7b799", "#c94741", "#67001f"
