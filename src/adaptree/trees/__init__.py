"""The tree regressors of Vanli and Kozat: DFT with fixed splits, DAT with learned ones."""
