"""Clouds as PNG pictures, and the windows that they are drawn in."""

import base64
import colorsys
import io
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageColor

from dualreg_cy.core.geometry import Flags, Floats, evenly

WIDTH_PX = 1100
MAX_POINTS = 400_000
TRIM_SHARE = 0.01  # of the points on each side, so that a few far returns do not shrink the site
MARGIN = 1.16
BACKDROP_DETAIL = 2  # pixels of a plan's picture for each of the page's, for zooming and printing
SPARSE_POINTS = 100_000  # fewer need larger dots to show as walls
BACKDROP_GREYS = (255, 228, 80)  # of nothing, of floors and ceilings, and of walls
MARKING_INKS = (190, 190, 190), (200, 30, 30)
SECTION_SHARE = 0.03  # a section's thickness, of the site's size


def colour(number: int) -> str:
    """Hues a golden angle apart, so that any few are distinct."""
    channels = colorsys.hls_to_rgb((0.58 + 0.382 * number) % 1, (0.42, 0.52, 0.34)[number // 5 % 3], 0.75)
    return "#" + "".join(f"{round(255 * channel):02x}" for channel in channels)


def round_below(value: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(max(step * power for step in (1, 2, 5) if step * power <= value * 1.001))


@dataclass(frozen=True)
class Window:
    """A rectangle of the site, at one scale in both directions."""

    low: Floats
    px_per_unit: float
    height: int
    width: int = WIDTH_PX

    @classmethod
    def around(cls, flat: Floats, tallest_px: int, trim: float = TRIM_SHARE) -> "Window":
        low, high = np.quantile(flat[evenly(len(flat), 20_000)], [trim, 1 - trim], axis=0)
        size = MARGIN * np.maximum(high - low, 1e-3 * (high - low).max() or 1)
        scale = min(WIDTH_PX / size[0], tallest_px / size[1])
        height = max(120, int(size[1] * scale))
        return cls((low + high) / 2 - np.array([WIDTH_PX, height]) / scale / 2, scale, height)

    @classmethod
    def fitting(cls, flat: Floats, width: int, height: int) -> "Window":
        low, high = flat.min(axis=0), flat.max(axis=0)
        scale = 1 / (MARGIN * ((high - low) / [width, height]).max() or 1)
        return cls((low + high) / 2 - np.array([width, height]) / scale / 2, scale, height, width)

    def holds(self, pixels: Floats) -> Flags:
        return np.asarray(((pixels >= 0) & (pixels < [self.width - 1, self.height - 1])).all(axis=1))

    def pixels(self, flat: Floats) -> Floats:
        return (flat - self.low) * self.px_per_unit * [1, -1] + [0, self.height]

    @property
    def scale_bar(self) -> tuple[float, float]:
        """A round length, and its width in pixels."""
        bar = round_below(min(WIDTH_PX / 6, self.width / 3) / self.px_per_unit)
        return bar, bar * self.px_per_unit


@dataclass(frozen=True)
class Picture:
    title: str
    window: Window
    uri: str


def views(clouds: list[Floats], colours: list[str], with_sections: bool = True) -> list[Picture]:
    """A plan, and a vertical section along each axis through the middle."""
    clouds = [cloud[evenly(len(cloud), MAX_POINTS // len(clouds))] for cloud in clouds]
    inks = np.repeat(np.array([ImageColor.getrgb(ink) for ink in colours], np.uint8), [len(c) for c in clouds], axis=0)
    order = np.random.default_rng(0).permutation(len(inks))  # so that no scan paints over the others
    points, inks = np.concatenate(clouds)[order], inks[order]
    pictures = [_picture("Plan", points[:, :2], inks, 760)]
    for along, title in enumerate(("Section along X", "Section along Y") if with_sections else ()):
        low, middle, high = np.quantile(points[:20_000, 1 - along], [TRIM_SHARE, 0.5, 1 - TRIM_SHARE], method="nearest")
        cut = np.abs(points[:, 1 - along] - middle) <= SECTION_SHARE / 2 * (high - low)
        pictures.append(_picture(title, points[cut][:, [along, 2]], inks[cut], 380))
    return pictures


def marked_plan(cloud: Floats, marked: Floats) -> Picture:
    """A cloud in grey, with some places in red on top."""
    inks = np.repeat(np.array(MARKING_INKS, np.uint8), [len(cloud), len(marked)], axis=0)
    return _picture("Plan", np.concatenate([cloud, marked])[:, :2], inks, 760)


def _picture(title: str, flat: Floats, inks: np.ndarray, tallest_px: int) -> Picture:
    window = Window.around(flat, tallest_px)
    columns, rows = np.clip(window.pixels(flat), -1, 10_000).astype(int).T
    inside = (columns >= 0) & (columns < window.width - 1) & (rows >= 0) & (rows < window.height - 1)
    canvas = np.full((window.height, window.width, 3), 255, np.uint8)
    sparse = inside.sum() < window.width * window.height / 8
    for down, right in ((0, 1), (1, 0), (1, 1), (0, 0)) if sparse else ((0, 0),):
        canvas[rows[inside] + down, columns[inside] + right] = inks[inside]
    return Picture(title, window, _uri(Image.fromarray(canvas)))


def backdrop(window: Window, flat: Floats, are_walls: Flags) -> str:
    """The scans in grey, to draw a plan on."""
    pixels = window.pixels(flat)
    canvas = np.zeros((BACKDROP_DETAIL * window.height, BACKDROP_DETAIL * window.width), np.uint8)
    dot = BACKDROP_DETAIL * (2 if len(flat) < SPARSE_POINTS else 1)
    for ink, chosen in enumerate((~are_walls, are_walls), 1):
        columns, rows = (BACKDROP_DETAIL * pixels[chosen & window.holds(pixels)]).astype(int).T
        for down, right in np.ndindex(dot, dot):
            canvas[rows + down - dot // 2, columns + right - dot // 2] = ink
    image = Image.fromarray(canvas)
    image.putpalette(np.repeat(BACKDROP_GREYS, 3).tolist())
    return _uri(image)


def _uri(image: Image.Image) -> str:
    image.save(stream := io.BytesIO(), "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
