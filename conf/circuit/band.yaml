topology: band
width: null  # By default one that loses nothing.
levels: null  # A list of susceptances in siemens. By default a part takes any value.
impedance: 50
frequency: 2.4GHz  # For the farads and henries.
touchstone: false  # Whether to write S-parameters too, one file for each channel.
