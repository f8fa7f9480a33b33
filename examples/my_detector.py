import numpy as np

import testbed


class Stray(testbed.SampleDetector):
    def fit(self, training):  # once, on attack-free runs: (runs, samples, sensors)
        self.times = training.time
        self.mean, self.spread = np.nanmean(training.measured, axis=0), np.nanstd(training.measured, axis=0)

    def start(self, model):  # before each run
        self.names, self.level = [sensor.name for sensor in model.sensors], 0.0

    def score(self, sample):  # at each sample: how suspicious is the run, and which signal is to blame?
        k = np.searchsorted(self.times, sample.time)
        self.level = 0.8 * self.level + 0.2 * (sample.measured - self.mean[k]) / self.spread[k]
        return abs(self.level).max(), self.names[abs(self.level).argmax()]
