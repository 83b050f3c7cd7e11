# Any argument of Lightning's Trainer can be added, as in trainer.devices=2 trainer.strategy=ddp.
max_epochs: 60
accelerator: cpu
devices: 1
