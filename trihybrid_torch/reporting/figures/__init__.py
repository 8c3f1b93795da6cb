"""The paper's figures. Each `draw_` function fills a figure, and returns the numbers behind it."""
