"""The problem: model, boxes, points, feasibility, readers and shipped data."""
