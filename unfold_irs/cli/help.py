"""What ``--help`` prints."""

import textwrap

from unfold_irs.cli.keys import Keys

_CHANNELS = """\
Channels and goal
  scenario.num_tiles=256    tiles M; likewise scenario.num_antennas, scenario.power_dbm
  'scenario.group_sizes=[3,3]'
                            the users in each group
  data.path=mine.mat        your own channels; unfold-irs-inspect mine.mat prints a config for them
  channels=mine.draw        your own model, draw(count, generator, **keys); channels.KEY sets a key
  objective=max_min         sum, max_min, min_power, or a function of yours, such as mine.utility
  min_rate=2                bit/s/Hz for every group: a floor, or the target of min_power
  feasible_set=mine.Limits  constraints of your own
  states=16                 one set of phases for 16 fading states; subcarriers with scenario.taps=4
  estimation_error=0.01     the methods see estimates, with this normalised mean squared error
  outage=0.05               with it: rates that hold for 95% of the errors
  pilots.length=16          the methods see only what so many pilots, at pilots.power_dbm, reveal

The run
  config=mine.yaml          settings from a file; the command line wins over it
  output_dir=results        repeat a command with the same folder to carry on
  seed=1  threads=2"""

_OWN = {
    "evaluate": """\
Compare methods on the same channels, and write tables, figures and report.html.

Examples
  {evaluate}
  {evaluate} 'methods=[refined,apg]' scenario.num_tiles=256 draws=500
  {evaluate} sweep.power_dbm=0:10:30
  {evaluate} objective=min_power min_rate=2
  {evaluate} weights=outputs/train/RUN/weights.safetensors layer=mine.Gate
  {evaluate} experiment=paper_quick

Main keys
  'methods=[refined,apg]'   the rows of the table, from the presets below
  draws=500                 channels at each point
  'sweep.num_tiles=[16,64]' a setting to vary; 0:10:30 and range(0,40,10) are both 0, 10, 20, 30
  weights=FILE              one more row, with weights that you trained
  layer=mine.Gate           their layer, if it is your own (mine.py in the working directory)
  phase_bits=2              discrete phases
  save_solutions=mat        keep the beams and phases, as mat or npz
  score=mine                the method whose mean objective Hydra's sweepers get
  redraw=DIR                draw a finished run again""",
    "train": """\
Train an unrolled network, and write weights.safetensors.

Examples
  {train}
  {train} model=preconditioned
  {train} model.layer=mine.Gate model.width=6
  {train} mix=null scenario.num_tiles=256 objective=max_min
  {train} training.epochs=2 output_dir=outputs/train/short

Main keys
  model=preconditioned      what to train, from the choices below
  model.layer=mine.Gate     your own layer (mine.py in the working directory);
                            other keys under model, such as model.width=6, go to it
  model.network=mine.Model  a whole model of your own, such as a GNN before ten APGLayers
  model.num_layers=10       the depth
  recipe=raw_steps          defaults for model and training; by default, those that suit the layer
  training.epochs=20        likewise training.batch_size, training.learning_rate
  mix=null                  train on scenario alone, not on a mix of scenarios
  trainer.devices=2         an argument of Lightning's Trainer
  trainer.logger=csv        likewise trainer.callbacks=early_stopping, or any class by _target_""",
}

_FLAGS = """\
Flags
  --cfg job                 print every key with its value, and stop
  -m, --multirun            a job for each of several values, as in -m seed=1,2,3
  --version, --help, --hydra-help

A key may go without its section, as in power_dbm=30. docs/configuration.md explains every key."""


def help_text(name: str, program: str, keys: Keys) -> str:
    """The help of the command ``name``, which the user starts as ``program``."""
    sections = [key for key in keys.under("") if keys.under(key)]
    lists = {f"{keys.group}=": list(keys.choices)}
    lists |= {"keys:": [key for key in keys.under("") if key not in sections]}
    lists |= {f"{section}.": keys.under(section) for section in sections}
    wrapped = (
        textwrap.fill(
            f"{title:<12}{' '.join(words)}", 100, initial_indent="  ", subsequent_indent=" " * 14
        )
        for title, words in lists.items()
    )
    return "\n\n".join(
        [
            f"usage: {program} [key=value ...]",
            _OWN[name].replace(f"{{{name}}}", program),
            _CHANNELS,
            "\n".join(["All choices and keys", *wrapped]),
            _FLAGS,
        ]
    )
