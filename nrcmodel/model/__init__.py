"""The plain model: arrays over one flat real vector, with no expression trees."""
