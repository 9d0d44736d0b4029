name: napari-pde
display_name: PDE filters
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-pde.denoise
      title: Denoise (automatic)
      python_name: napari_pde.plugin.widgets:DenoiseWidget
    - id: napari-pde.heat
      title: Heat (Gaussian blur)
      python_name: napari_pde.plugin.widgets:HeatWidget
    - id: napari-pde.perona_malik
      title: Perona-Malik
      python_name: napari_pde.plugin.widgets:PeronaMalikWidget
    - id: napari-pde.edge_enhancing
      title: Edge-enhancing diffusion
      python_name: napari_pde.plugin.widgets:EdgeEnhancingWidget
    - id: napari-pde.coherence_enhancing
      title: Coherence-enhancing diffusion
      python_name: napari_pde.plugin.widgets:CoherenceEnhancingWidget
    - id: napari-pde.bilateral
      title: Bilateral
      python_name: napari_pde.plugin.widgets:BilateralWidget
    - id: napari-pde.directional_blur
      title: Directional blur
      python_name: napari_pde.plugin.widgets:DirectionalBlurWidget
    - id: napari-pde.curvature_flow
      title: Curvature flow
      python_name: napari_pde.plugin.widgets:CurvatureFlowWidget
    - id: napari-pde.morphology
      title: Morphology
      python_name: napari_pde.plugin.widgets:MorphologyWidget
    - id: napari-pde.label_morphology
      title: Morphology of labels
      python_name: napari_pde.plugin.widgets:LabelMorphologyWidget
    - id: napari-pde.smooth_labels
      title: Smooth labels
      python_name: napari_pde.plugin.widgets:SmoothLabelsWidget
    - id: napari-pde.open_denoise
      title: Denoise (automatic)
      python_name: napari_pde.plugin.menu:denoise
    - id: napari-pde.open_heat
      title: Heat (Gaussian blur)
      python_name: napari_pde.plugin.menu:heat
    - id: napari-pde.open_perona_malik
      title: Perona-Malik
      python_name: napari_pde.plugin.menu:perona_malik
    - id: napari-pde.open_edge_enhancing
      title: Edge-enhancing diffusion
      python_name: napari_pde.plugin.menu:edge_enhancing
    - id: napari-pde.open_coherence_enhancing
      title: Coherence-enhancing diffusion
      python_name: napari_pde.plugin.menu:coherence_enhancing
    - id: napari-pde.open_bilateral
      title: Bilateral
      python_name: napari_pde.plugin.menu:bilateral
    - id: napari-pde.open_directional_blur
      title: Directional blur
      python_name: napari_pde.plugin.menu:directional_blur
    - id: napari-pde.open_curvature_flow
      title: Curvature flow
      python_name: napari_pde.plugin.menu:curvature_flow
    - id: napari-pde.open_morphology
      title: Morphology and top-hat
      python_name: napari_pde.plugin.menu:morphology
    - id: napari-pde.open_label_morphology
      title: Morphology of labels
      python_name: napari_pde.plugin.menu:label_morphology
    - id: napari-pde.open_smooth_labels
      title: Smooth labels
      python_name: napari_pde.plugin.menu:smooth_labels
    - id: napari-pde.split_channels
      title: Split channels into layers
      python_name: napari_pde.plugin.widgets.layer_list:split_selected
    - id: napari-pde.get_reader
      title: Open a scan or a micrograph with its geometry
      python_name: napari_pde.plugin.reader:get_reader
    - id: napari-pde.write_nifti
      title: Save as NIfTI
      python_name: napari_pde.plugin.writer:write_nifti
    - id: napari-pde.write_tiff
      title: Save as TIFF with its voxel size
      python_name: napari_pde.plugin.writer:write_tiff
    - id: napari-pde.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_pde.plugin.writer:write_ome_zarr
    - id: napari-pde.write_nrrd
      title: Save as NRRD
      python_name: napari_pde.plugin.writer:write_nrrd
    - id: napari-pde.write_mgz
      title: Save as MGZ
      python_name: napari_pde.plugin.writer:write_mgz
    - id: napari-pde.write_mrc
      title: Save as MRC
      python_name: napari_pde.plugin.writer:write_mrc
    - id: napari-pde.write_plain
      title: Save as NumPy array or PNG
      python_name: napari_pde.plugin.writer:write_plain
    - id: napari-pde.sample_mri
      title: Open the sample MRI
      python_name: napari_pde.plugin.samples:mri
    - id: napari-pde.sample_phantom
      title: Make the noisy phantom
      python_name: napari_pde.plugin.samples:phantom
  readers:
    # Not PNG, JPEG or .npy, which napari opens well itself.
    - command: napari-pde.get_reader
      accepts_directories: true
      filename_patterns: [
          "*.nii", "*.nii.gz", "*.nii.bz2", "*.hdr", "*.img", "*.hdr.gz", "*.img.gz",
          "*.dcm", "*.dicom", "*.ima",
          "*[0-9][0-9]", # DICOM with no extension: IM0001, or a UID
          "*.nrrd", "*.nhdr", "*.mgz", "*.mgh", "*.mha", "*.mhd", "*.mnc", "*.mnc.gz", "*.par", "*.rec",
          "*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.lsm", "*.companion.ome",
          "*.zarr", "*.zarr.zip", "*.ozx",
          "*://*.zarr/*", # a part of a store, by URL
          "*.mrc", "*.map", "*.st", "*.mrcs", "*.ali", "*.mrc.gz", "*.map.gz",
          "*.h5", "*.hdf5", "*.hdf", "*.ims", "*.nd2", "*.lif", "*.czi",
        ]
  writers: # .gz is for older npe2, which looks only at the last suffix
    - command: napari-pde.write_nifti
      display_name: NIfTI
      layer_types: [image]
      filename_extensions: [.nii.gz, .nii, .gz]
    - command: napari-pde.write_tiff
      display_name: TIFF with voxel size
      layer_types: [image]
      filename_extensions: [.ome.tif, .ome.tiff, .tif, .tiff]
    - command: napari-pde.write_ome_zarr
      display_name: OME-Zarr
      layer_types: [image]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-pde.write_nrrd
      display_name: NRRD
      layer_types: [image]
      filename_extensions: [.nrrd]
    - command: napari-pde.write_mgz
      display_name: MGZ
      layer_types: [image]
      filename_extensions: [.mgz, .mgh]
    - command: napari-pde.write_mrc
      display_name: MRC
      layer_types: [image]
      filename_extensions: [.mrc, .map, .rec, .st, .mrcs, .ali]
    - command: napari-pde.write_plain
      display_name: NumPy array or PNG
      layer_types: [image]
      filename_extensions: [.npy, .png]
    - command: napari-pde.write_nifti
      display_name: NIfTI
      layer_types: [labels]
      filename_extensions: [.nii.gz, .nii, .gz]
    - command: napari-pde.write_tiff
      display_name: TIFF with voxel size
      layer_types: [labels]
      filename_extensions: [.ome.tif, .ome.tiff, .tif, .tiff]
    - command: napari-pde.write_ome_zarr
      display_name: OME-Zarr
      layer_types: [labels]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-pde.write_nrrd
      display_name: NRRD
      layer_types: [labels]
      filename_extensions: [.nrrd]
    - command: napari-pde.write_mgz
      display_name: MGZ
      layer_types: [labels]
      filename_extensions: [.mgz, .mgh]
    - command: napari-pde.write_tiff
      display_name: TIFF of channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.ome.tif, .ome.tiff, .tif, .tiff]
    - command: napari-pde.write_ome_zarr
      display_name: OME-Zarr of channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-pde.write_nifti
      display_name: NIfTI of channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.nii.gz, .nii, .gz]
    - command: napari-pde.write_nrrd
      display_name: NRRD of channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.nrrd]
  sample_data:
    - command: napari-pde.sample_mri
      key: mri
      display_name: Brain MRI (3-D, 2 time points)
    - command: napari-pde.sample_phantom
      key: phantom
      display_name: Noisy phantom (3-D)
  widgets:
    - command: napari-pde.denoise
      display_name: Denoise (automatic)
    - command: napari-pde.heat
      display_name: Heat (Gaussian blur)
    - command: napari-pde.perona_malik
      display_name: Perona-Malik
    - command: napari-pde.edge_enhancing
      display_name: Edge-enhancing diffusion
    - command: napari-pde.coherence_enhancing
      display_name: Coherence-enhancing diffusion
    - command: napari-pde.bilateral
      display_name: Bilateral
    - command: napari-pde.directional_blur
      display_name: Directional blur
    - command: napari-pde.curvature_flow
      display_name: Curvature flow
    - command: napari-pde.morphology
      display_name: Morphology
    - command: napari-pde.label_morphology
      display_name: Morphology of labels
    - command: napari-pde.smooth_labels
      display_name: Smooth labels
  menus:
    # No submenu, as napari already ends each entry with the plugin's name.
    napari/layers/filter:
      - {command: napari-pde.open_denoise, group: 1_denoise}
      - {command: napari-pde.open_heat, group: 2_images@1}
      - {command: napari-pde.open_perona_malik, group: 2_images@2}
      - {command: napari-pde.open_edge_enhancing, group: 2_images@3}
      - {command: napari-pde.open_coherence_enhancing, group: 2_images@4}
      - {command: napari-pde.open_bilateral, group: 2_images@5}
      - {command: napari-pde.open_directional_blur, group: 2_images@6}
      - {command: napari-pde.open_curvature_flow, group: 2_images@7}
      - {command: napari-pde.open_morphology, group: 2_images@8}
      - {command: napari-pde.open_label_morphology, group: 3_labels@1}
      - {command: napari-pde.open_smooth_labels, group: 3_labels@2}
      - {command: napari-pde.split_channels, group: 4_channels}
