_target_: torchbdris.training.supervised_loss
