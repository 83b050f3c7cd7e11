# Daily new COVID-19 cases in Brazil, February 2020 to April 2021 (download).
name: covid
