"""The method of Sleem and Lagoa: sparse poles on a grid."""
