"""Cloud detection and gap filling for satellite image time series.

`model.fit_cloud_model` fits one model to a sample of the scene, and `restoration.restore_stack` applies it to any
spatial block. The model is low rank plus sparse. On date t, the bands of a pixel are

    x[t] = (1 − α[t]) g[t] + α[t] c[t],   g[t] = mean[t] + basis[t] z + noise[t].

The surface (clear-sky value) g is a factor model (`factor_model.py`). Cloud has a white spectrum c, and an opacity α
that is sparse, spatially smooth and independent between dates. Cloud is therefore a transient, white, soft-edged
outlier from g, and an overcast date shows none of the spatial pattern of g (`detector.py`). Shadow is the case c = 0.

For a day without clear pixels, Gaussian processes in time forecast the mean and basis (`temporal_model.py`).

Conventions:

- Values are float32 (dates, bands, height, width) or (dates, bands, pixels). Masks and errors have no band axis.
- `days` is the (dates,) acquisition time in days, and `clear` is the (dates, pixels) mask of cloud-free observations.
- A *band unit* is the median absolute change of a band between consecutive clear dates.
- A stack is *cloud-masked* if its clouds were removed beforehand, by masks or by the provider.
"""
