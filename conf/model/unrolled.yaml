name: unrolled
layers: 5
algorithm: momentum  # or mm
group_size: null
