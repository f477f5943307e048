"""Draw pores.png: round black grains, which lie at random in a periodic square and never touch."""

from pathlib import Path

import numpy as np
from PIL import Image

PIXELS, NARROWEST_THROAT, SEED = 96, 6, 1

generator, grains = np.random.default_rng(SEED), []


def distance(x, y, centre):
    """The distance in pixels from the nearest periodic image of a centre."""
    dx, dy = (
        (a - b + PIXELS / 2) % PIXELS - PIXELS / 2 for a, b in zip((x, y), centre, strict=True)
    )
    return np.hypot(dx, dy)


for radius in np.linspace(10, 4, 3000):  # the large grains first, so that small ones fill the gaps
    centre = generator.uniform(0, PIXELS, 2)
    if all(distance(*centre, other) > radius + size + NARROWEST_THROAT for other, size in grains):
        grains.append((centre, radius))
x, y = np.indices((PIXELS, PIXELS))
pores = np.all([distance(x, y, centre) > radius for centre, radius in grains], axis=0)
Image.fromarray(pores).save(Path(__file__).with_name("pores.png"), optimize=True)
