"""What is proven. In reading order:

1. A bound from a solver's duals: `certificate`, `forces`, `proof`.
2. The intervals that such a bound needs: `propagation`, `intervals`, `shortcuts`, `elimination`.
3. A tighter relaxation within them: `relaxation`, `caps`, `ordered_caps`, `cycles`, `dependence`.
4. Narrower intervals from that relaxation: `tightening`, `islands`.
5. Bounds without any solver: `unit_limits`, and for one new plant `response` and `plant_size`.
"""
