"""Background modeling of video: low-rank estimation, illumination, online refitting, rendering and object removal.

`fitting.fit_scene_model` fits an immutable `scene_model.SceneModel` to the sample frames of one segment. That model
separates any frame of the segment, and `renderer` converts the result to full-size images. `online` does the same in a
single pass. This package performs no file I/O.
"""
