"""One model a file. The file is named as the word after `model=`."""
