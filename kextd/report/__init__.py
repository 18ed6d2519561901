"""Looking at a whole run.

totals     the sums over its solutions
run        all that a page shows, gathered as solutions, decisions and rejections go by
baseline   what first come, first served earns under the same rules
axes       where solutions lie along a chart
charts     the pictures; they and the page need the extra `report`
page       the one HTML file
"""
