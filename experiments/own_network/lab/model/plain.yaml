_target_: lab_nets.Plain
hidden: 8
