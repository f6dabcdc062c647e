"""Section V of Abuzainab and Saad (arXiv:1802.06887), computed again. See docs/reproduction.md."""
