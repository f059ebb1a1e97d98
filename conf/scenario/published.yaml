# As the authors' scripts simulate it. They give the power in watts and the noise in milliwatts, which raises the noise
# by 30 dB. Keeping the slip in the noise leaves the paper's power axis as it is.
defaults:
  - paper
  - _self_

reference_gain_db: -28.05
noise_density_dbm: -144
