"""Pretrained models, which need the extra `models`. PyTorch is imported only when one is loaded."""
