# Two processes that share each batch. Set trainer.devices for more.
devices: 2
