# Your own file: data=PATH. The reader's keys are in docs/your-data.md.
name: file
path: null
