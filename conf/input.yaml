# Channels from a file. The keys are the arguments of tb.load_channel.
input:
  path: null
  direct: null
  to_receiver: null
  from_transmitter: null
  blocked: false
  convention: null  # paper or forward
  realisation_axis: null  # first or last
