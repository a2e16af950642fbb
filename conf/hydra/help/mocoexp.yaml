# What `mocoexp --help` prints.
defaults:
  - default
  - _self_

# The whole page.
template: |
  Run, sweep and compare motion-corrected MRI reconstructions.

  commands:
    mocoexp [KEY=VALUE ...]              one run
    mocoexp -m KEY=A,B ...               a sweep
    mocoexp inspect PATH                 what a raw file holds, and how it will be read
    mocoexp report DIR... [--out FILE]   one HTML page that compares the runs under DIR
    mocoexp table DIR... [--out FILE]    their table for a paper: .csv, .md or .tex
    mocoexp figure DIR... --out FILE     their figure for a paper: .pdf, .svg or .png
    mocoexp view RUN...                  linked runs in three planes and time, in a browser
    mocoexp export RUN FORMAT...         files for other programs, from a finished run
    mocoexp measure RUN analysis.K=V...  further measurements on a finished run
    mocoexp repeat RUN OUT               a past run again, in a new folder
    mocoexp cache [clear]                what is kept for reuse
    mocoexp check                        test this install and its GPU

  options:
    -m, --multirun                    sweep over the values given as A,B,C
    -c, --cfg job [-p KEY]            show the config instead of running; --resolve fills it in
    -cd, --config-dir DIR             a folder with your own YAML files
    --version, --hydra-help           the version; and Hydra's other flags, such as tab completion

  common keys:
    dataset=file dataset.path=P       a raw file or folder; the default is a built-in phantom
    dataset.frames, dataset.frame_s   the number of time frames, or their length
    dataset.holdout                   share of readouts kept out of the fit, to score it
    regulariser.image.weight          lambda; regulariser.field.weight is gamma
    stage.images.blocks               block widths in voxels, such as [8,16,32]
    effort                            multiplies every stage's epochs
    export=[frames]                   also write every frame to frames.h5
    hydra.run.dir=OUT                 the run's folder; the same command resumes in it

  groups, chosen as GROUP=OPTION:
  ${options:method dataset experiment regulariser/image regulariser/field regulariser/temporal}
  ${options:callbacks tracker trainer search}
