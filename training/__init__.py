"""Training code for the segmentation network (`make train`). `rpca_cli` never imports this package.

`scenes/` generates labeled examples, `unet.py` defines the network, and `trainer.py` fits it.
"""
