"""The scaler of docs/models.md for one column, a value at a time, with no vectors or masks."""

import math
from statistics import fmean, median_low, pvariance


def clamp(value, limit):
    return min(max(value, -limit), limit)


class NaiveScale:
    def __init__(self, is_target, narrow):
        self.is_target, self.narrow = is_target, narrow
        self.centre = self.std = self.mean = self.variance = self.last = self.wait = 0.0
        self.was_far = self.was_refused = False
        self.forget()

    def forget(self):
        self.first, self.changes, self.rows = [], 0, 0
        self.peak = self.recent_excess = 0.0

    def observe(self, value, limit):
        self.take(value, limit)
        if self.is_anchored():
            self.centre = 0.0

    def is_anchored(self):
        idles = self.last == 0 and self.rows > 3 * self.changes and self.changes < 16
        kept = self.centre == 0 and self.changes > 2
        return not self.is_target and (idles or kept) and 4 * self.variance > self.mean**2

    def take(self, value, limit):
        if math.isnan(value):
            return
        self.rows += self.changes > 1
        size = abs(value - self.centre) / self.std if self.std else 0
        cut_off = max(8, self.peak)
        if not (self.is_target and value == self.last):
            self.peak *= 1 - 1 / 4000
        if self.changes < 16:
            stuck_far = self.is_target and abs(value - self.mean) > 8 * self.std
            if value != self.last or self.changes == 0 or stuck_far:
                if abs(value) > 1e18 and not self.was_far:
                    self.was_far = True
                else:
                    self.warm_up(value)
            return
        if 4 < size < 30 * cut_off and not self.was_far:
            self.peak = max(self.peak, (3 if self.is_target else 2) * min(size, cut_off))
        self.was_far = abs(value - self.mean) > 8 * self.std
        if value != self.last or (self.was_far and self.is_target):
            self.follow(value, limit)

    def follow(self, value, limit):
        deviation, changed = value - self.mean, self.has_changed(value)
        self.last = value
        if changed and self.rows >= self.wait:
            calm = self.rows >= 1000 and not self.was_refused
            self.wait, self.was_refused = 0 if calm else max(4 * self.wait, 100), False
            self.forget()
            self.warm_up(value)
            return
        if changed:
            self.was_refused = True
        elif limit == 8 and abs(deviation) > 1e6 * self.std:
            return
        else:
            deviation = clamp(deviation, limit * self.std)
        self.changes += 1
        rate = 1 / min(self.changes, 4000)
        self.mean += rate * deviation
        self.variance = (1 - rate) * (self.variance + rate * deviation**2)
        self.drag_frame()

    def has_changed(self, value):
        deviation = clamp(value - self.centre, 8 * self.std)
        wobble = self.centre + deviation - self.recent_mean
        self.recent_mean += wobble / 16
        self.recent_variance += (wobble**2 - self.recent_variance) / 16
        self.recent_excess += ((deviation / self.std) ** 2 - self.recent_excess) / 16
        shrunk = self.recent_variance < min(self.narrow * self.variance, (value - self.last) ** 2)
        if shrunk and self.is_target and not self.was_refused:
            self.peak *= 1 - 1 / 500
            shrunk = self.peak <= 8
        return shrunk or self.recent_excess > 40

    def warm_up(self, value):
        self.first.append(value)
        self.last, self.changes, middle = value, len(self.first), median_low(self.first)
        typical = median_low([abs(each - middle) for each in self.first if each != middle] or [0])
        limit = 30 * (16 / self.changes) ** 2 * typical
        kept = [each for each in self.first if abs(each - middle) <= limit]
        self.mean = self.recent_mean = fmean(kept)
        self.variance = self.recent_variance = pvariance(kept)
        self.drag_frame()

    def drag_frame(self):
        slack, deviation = min(self.rows / 500, 1), math.sqrt(self.variance)
        if not self.is_anchored():
            self.centre = self.mean + clamp(self.centre - self.mean, slack * deviation)
        self.std = min(max(self.std, deviation / (1 + slack)), deviation * (1 + slack))
